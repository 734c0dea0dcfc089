"""The round in which populations take turns and their improvements are merged."""
