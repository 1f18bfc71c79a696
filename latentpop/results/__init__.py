"""What a default fit found, in tables and sentences."""
