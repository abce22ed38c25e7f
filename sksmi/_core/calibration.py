def calibrate(plain, r, m):
    return plain
