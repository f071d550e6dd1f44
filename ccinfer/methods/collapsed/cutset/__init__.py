"""The default: every sample fixes the same variables, and so all of them share one circuit."""
