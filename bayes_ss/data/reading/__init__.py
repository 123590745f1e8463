"""From a table to the containers: what its columns mean, and what it leaves out."""
