"""Speed and accuracy, measured. Run each from the project's root: python -m benchmarks.speed."""
