"""Johnson-Lindenstrauss transforms that are stored as a seed."""
