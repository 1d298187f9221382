"""The models: their constructors, `fit`, and what needs several fits."""
