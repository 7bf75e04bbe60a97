"""The front doors. Each writes a parameter table and builds its model."""
