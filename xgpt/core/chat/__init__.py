"""The parts of a request that follow OpenAI's chat API: messages, tools and the format of an answer."""
