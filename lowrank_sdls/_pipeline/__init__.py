"""The steps that every solver goes through, from a checked call to an audited answer."""
