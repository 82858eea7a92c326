"""The group level: the tables and the group's page. `run` is where it starts."""
