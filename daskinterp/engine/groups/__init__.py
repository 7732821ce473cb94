"""The passes and the kernel that keep each group apart."""
