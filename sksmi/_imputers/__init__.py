"""The public imputers. They read a table, have `_impute` draw, and have `_checks` warn."""
