"""The PDC as a program: the concentrator with its workers, and the demo."""
