"""An estimator as one ONNX graph: a raw sample and the state in, an estimate and the state out."""
