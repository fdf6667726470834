"""What people did, by averages and least squares. Nothing here uses the model or its solver."""
