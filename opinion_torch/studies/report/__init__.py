"""TensorBoard, plots and the HTML page."""
