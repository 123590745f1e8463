"""What has happened to the population: its states and its trend."""
