"""Checks that warn. They read everything and change nothing, so no result depends on them."""
