"""The paper's methods and their faster variants."""
