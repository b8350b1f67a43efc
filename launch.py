"""python launch.py -m algo=ac_td3 env=ant k=32,64,128 seed=0-9"""

import sys

from acdq.cli import main

if __name__ == "__main__":
    sys.exit(main(["launch", *sys.argv[1:]]))
