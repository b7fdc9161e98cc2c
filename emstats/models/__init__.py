"""One subpackage per model: its statistics, its M-step, its public class and its results."""
