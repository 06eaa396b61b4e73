"""The search for breaks under any cost that is a sum over segments."""
