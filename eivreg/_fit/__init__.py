"""A fit as plain data, beside the sample and the call that can make it again."""
