"""The engine for any system of equations. `plan` says how it treats each kind of unknown."""
