"""Testing a newly cabled bench against its file, with the light as the witness."""
