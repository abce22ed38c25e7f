"""What a user asks to have analysed: the one account of every column's roles."""
