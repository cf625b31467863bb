from examples.runner import main

if __name__ == "__main__":
    main("examples.calibration")
