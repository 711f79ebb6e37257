"""The steps that the estimators share. Sites are known here by their position alone."""
