return reply({})
