"""Reading the caller's arrays, tables and operators."""
