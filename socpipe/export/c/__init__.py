"""An estimator as C99. Each part is a template of code, with its constants, state and costs."""
