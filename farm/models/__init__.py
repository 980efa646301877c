"""What is simulated: the model interface (`base`), and each kind of model behind it."""
