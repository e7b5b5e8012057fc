"""What every stage builds on: the settings, statistics, bands and small algebra."""
