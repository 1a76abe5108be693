"""From files to a library: which kind of table each holds, and in which layout."""
