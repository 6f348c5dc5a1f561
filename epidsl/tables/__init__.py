"""The one reader of users' tables. Where a file can be read in two ways, it never guesses."""
