"""What calibration files and policy files share: checked JSON, and a system inside it."""
