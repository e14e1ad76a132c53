"""The programs that make the estimators' stored numbers. Nothing imports them at run time."""
