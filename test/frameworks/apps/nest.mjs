// Decorators are applied by hand, as TypeScript would compile them.
import 'reflect-metadata'
import { Controller, HttpCode, Module, Post } from '@nestjs/common'
import { NestFactory } from '@nestjs/core'
import work from './work.js'

class AppController {
  quick() {
    return work.quick()
  }

  slow() {
    return work.slow()
  }

  onApplicationShutdown() {
    work.hook()
  }
}
for (const [method, path] of Object.entries({ quick: '', slow: 'slow' })) {
  const { prototype } = AppController
  Reflect.decorate([Post(path), HttpCode(200)], prototype, method, Object.getOwnPropertyDescriptor(prototype, method))
}
Controller()(AppController)

class AppModule {}
Module({ controllers: [AppController] })(AppModule)

const app = await NestFactory.create(AppModule, { logger: ['error', 'warn'] })
app.enableShutdownHooks()
await app.listen(process.env.PORT)
