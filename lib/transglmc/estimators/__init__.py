"""scikit-learn estimators over the steps in ``transfer``."""
