const plugins = Object.entries(JSON.parse(process.env.PLUGINS)).map(([name, options]) => {
  if (options.adaptor) options.adaptor = () => {}
  return require(`thronged/${name}`)[name](options)
})

require('thronged')({ count: process.env.WORKERS, plugins, worker: () => require('./server') })
