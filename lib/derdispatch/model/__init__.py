"""The feeder: its model, its reading from OpenDSS, and its power flow."""
