# A stand-in for a simulator: water flows through a row of pipes. It reads lengths.txt and input.txt (a diameter in
# metres a line), and writes output.txt (the cost, and the head lost in metres) with six digits.
BEGIN {
    while ((getline diameter < "input.txt") > 0) {
        getline metres < "lengths.txt"
        flow = 0.1 / ++pipes
        if (flow / diameter ^ 2 > 8) {
            print "the flow did not converge" > "/dev/stderr"
            exit 1
        }
        cost += 900 * metres * diameter ^ 1.5
        loss += 0.0017 * metres * flow ^ 2 / diameter ^ 5
    }
    printf "%.6g %.6g\n", cost, loss > "output.txt"
}
