"""Running ONNX graphs: with the kernels where they know every operator, else with onnxruntime."""
