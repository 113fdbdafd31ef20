"""The paper's own algorithms: its bundle method, and its convex QP (P*)."""
