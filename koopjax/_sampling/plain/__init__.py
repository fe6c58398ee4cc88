"""The fast case of both samplers: least squares on DMD or quadratic EDMD, under white noise."""
