"""TensorBoard, plots, the HTML page and saved runs."""
