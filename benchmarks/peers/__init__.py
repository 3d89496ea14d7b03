"""Other packages, and our own yardsticks, each with the settings that suit it."""
