"""What is decided about each column before anything is drawn."""
