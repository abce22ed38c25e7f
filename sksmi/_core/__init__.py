"""The SMI core: numbers in, numbers out. Equations are those of Chan (2022)."""
