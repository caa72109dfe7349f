"""The predict step: passes over data with the fitted mean, for each response or for their averages."""
