"""The paper's online algorithm (Friedman and Van den Broeck, 2018). Start at `algorithm`.

| Module                   | Its part in Algorithm 2                                  |
|--------------------------|----------------------------------------------------------|
| `plan`                   | the vtree, and how the parts below are put together      |
| `schedule`               | the order in which factors are multiplied in             |
| `situation`              | what is known when the circuit has grown too large       |
| `policies`, `proposals`  | which variable to sample then, and how                   |
| `determinism`            | the oracle that prevents rejections, and entails states  |
| `likeliest`              | the nodes that most samples share, compiled only once    |
| `custom`                 | a user's own policy or proposal                          |
| `pilots`                 | trial samples, to choose among vtrees                    |
"""
