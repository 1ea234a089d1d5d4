"""What the tests share: signals, independent models and harnesses."""
