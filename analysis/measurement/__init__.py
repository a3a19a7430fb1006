"""What recorded signals show: their exponents, and the plant behind them. Nothing here sees a prediction."""
