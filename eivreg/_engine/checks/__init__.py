"""The form of a check, and the checks that several families make."""
