"""The scripts and styles of the monitor and the console. They are served as they are, with no build step."""
