"""The jlsketch server, its client and its command line."""
