"""The compiled CPU back end. Sixteen particles, trials or neurons share each instruction."""
