"""`result.json`: one strict JSON file that holds a whole run, its summary first."""
