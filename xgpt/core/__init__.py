"""The frozen types and the formulas that all other parts of xgpt share."""
