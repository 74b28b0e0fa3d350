from gym_resetting.cli import main

main(prog_name="gym-resetting")
