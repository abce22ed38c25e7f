"""Data: imputed copies, their layouts, and design matrices."""
